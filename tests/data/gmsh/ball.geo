// The unit ball.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Physical Volume("ball") = {1}; Physical Surface("skin") = {1};
Mesh.MeshSizeMin = 0.6; Mesh.MeshSizeMax = 0.6;
