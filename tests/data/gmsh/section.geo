// A vertical section of 2 by 1, with quadrilaterals in one half.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};
Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 2} { Surface{1, 2}; }
Coherence;
Recombine Surface{1};
Physical Surface("clay") = {1}; Physical Surface("sand") = {2};
Physical Curve("ground") = Curve In BoundingBox{-1, -1, 0.9, 3, 1, 1.1};
Mesh.MeshSizeMax = 0.4;
