// A box of 2 by 1 by 2. Hexahedra and wedges lie below, and tetrahedra and pyramids above.
Point(1) = {0, 0, 0};
Extrude {0, 1, 0} { Point{1}; Layers{2}; }
left[] = Extrude {1, 0, 0} { Curve{1}; Layers{2}; Recombine; };
right[] = Extrude {1, 0, 0} { Curve{left[0]}; Layers{2}; };
below[] = Extrude {0, 0, 1} { Surface{left[1], right[1]}; Layers{2}; Recombine; };
above[] = Extrude {0, 0, 1} { Surface{below[0], below[6]}; };
Physical Volume("below") = {below[1], below[7]}; Physical Volume("above") = {above[1], above[7]};
Physical Surface("floor") = {left[1], right[1]};
Physical Surface("front") = Surface In BoundingBox{-1, -0.1, -1, 3, 0.1, 3};
Mesh.MeshSizeMin = 1;
