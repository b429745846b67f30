// The unit disc, with a core of radius 0.5.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.5};
Coherence;
Physical Surface("core") = {2}; Physical Surface("ring") = {3};
Physical Curve("rim") = CombinedBoundary{ Surface{:}; };
Mesh.MeshSizeMin = 0.3; Mesh.MeshSizeMax = 0.3;
