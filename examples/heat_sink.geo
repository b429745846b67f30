// Five aluminium fins on a copper base, with a chip below. In metres. Mesh with: gmsh -3 heat_sink.geo
SetFactory("OpenCASCADE");
mm = 1e-3; near = 0.1 * mm;
Box(1) = {0, 0, 0, 44 * mm, 40 * mm, 5 * mm};
For k In {0:4}
  Box(2 + k) = {10 * k * mm, 0, 5 * mm, 4 * mm, 40 * mm, 25 * mm};
EndFor
Rectangle(100) = {14 * mm, 12 * mm, 0, 16 * mm, 16 * mm};
BooleanFragments{ Volume{:}; Surface{100}; Delete; }{}

Physical Volume("base") = {1};
Physical Volume("fins") = {2:6};
Physical Surface("chip") = Surface In BoundingBox{13 * mm, 11 * mm, -near, 31 * mm, 29 * mm, near};
cooled() = Abs(CombinedBoundary{ Volume{:}; });
cooled() -= Surface In BoundingBox{-1, -1, -near, 1, 1, near};
Physical Surface("air") = cooled();
Mesh.MeshSizeMin = 12 * mm;
Mesh.MeshSizeMax = 12 * mm;
