// Two unit squares that touch, and do not share their edge.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};
Mesh.MeshSizeMin = 0.34; Mesh.MeshSizeMax = 0.34;
