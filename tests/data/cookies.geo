// Eight discs as 24-gons of the discs' area, around the square F.
h = 0.12; n = 24; r = 0.13 * Sqrt(2 * Pi / n / Sin(2 * Pi / n));
Macro Polygon
  p = newp; c = newc;
  For k In {0:#x[] - 1}
    Point(p + k) = {x[k], y[k], 0, h};
  EndFor
  For k In {0:#x[] - 1}
    Line(c + k) = {p + k, p + (k + 1) % #x[]};
  EndFor
  Curve Loop(loop) = {c:c + #x[] - 1};
Return
cx[] = {0.2, 0.5, 0.8, 0.2, 0.8, 0.2, 0.5, 0.8}; cy[] = {0.2, 0.2, 0.2, 0.5, 0.5, 0.8, 0.8, 0.8};
For d In {0:7}
  For j In {0:n - 1}
    x[j] = cx[d] + r * Cos(2 * Pi * j / n); y[j] = cy[d] + r * Sin(2 * Pi * j / n);
  EndFor
  loop = d + 1;
  Call Polygon;
  Plane Surface(loop) = {loop};
  Physical Surface(Sprintf("disc %g", d)) = {loop};
EndFor
x[] = {0.4, 0.6, 0.6, 0.4}; y[] = {0.4, 0.4, 0.6, 0.6}; loop = 9;
Call Polygon;
x[] = {0, 1, 1, 0}; y[] = {0, 0, 1, 1}; loop = 10;
Call Polygon;
Plane Surface(9) = {9}; Plane Surface(10) = {10, 1:9};
Physical Surface("F") = {9}; Physical Surface("dough") = {10};
Mesh.MeshSizeExtendFromBoundary = 0;
