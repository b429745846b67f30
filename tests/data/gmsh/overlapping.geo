// A small box within a cube, which was not cut out of it.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0.3, 0.3, 0.3, 0.2, 0.3, 0.4};
Mesh.MeshSizeMin = 1;
