// 1,000 m by 500 m, around a block of rock. Mesh it with: gmsh -2 aquifer.geo
h = 110;
Point(1) = {0, 0, 0, h}; Point(2) = {1000, 0, 0, h};
Point(3) = {1000, 500, 0, h}; Point(4) = {0, 500, 0, h};
For k In {0:7}
  Point(5 + k) = {450 + 100 * Cos(k * Pi / 4), 220 + 100 * Sin(k * Pi / 4), 0, h};
EndFor
For k In {0:3}
  Line(1 + k) = {1 + k, 1 + (k + 1) % 4};
EndFor
For k In {0:7}
  Line(5 + k) = {5 + k, 5 + (k + 1) % 8};
EndFor
Curve Loop(1) = {1:4}; Curve Loop(2) = {5:12};
Plane Surface(1) = {1, 2};
Physical Curve("west") = {4}; Physical Curve("east") = {2}; Physical Curve("rock") = {5:12};
Physical Surface("sand") = {1};
