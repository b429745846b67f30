// The unit square around a square hole. Groups overlap, and one has no name.
Point(1) = {0, 0, 2}; Point(2) = {1, 0, 2}; Point(3) = {1, 1, 2}; Point(4) = {0, 1, 2};
Point(5) = {0.25, 0.25, 2}; Point(6) = {0.75, 0.25, 2}; Point(7) = {0.75, 0.75, 2};
Point(8) = {0.25, 0.75, 2}; Point(9) = {0.5, 0.5, 2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 5};
Line(9) = {1, 5}; Line(10) = {3, 7}; Line(11) = {9, 5};
Curve Loop(1) = {1, 2, 10, -6, -5, -9}; Curve Loop(2) = {-4, -3, 10, 7, 8, -9};
Plane Surface(1) = {1}; Plane Surface(2) = {2};
Physical Curve("left") = {4}; Physical Curve("outer") = {1:4}; Physical Curve(77) = {5:8};
Physical Curve("loose") = {11}; Physical Point("centre") = {9};
Physical Surface("lower half") = {1}; Physical Surface("all") = {1, 2};
Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.5;
