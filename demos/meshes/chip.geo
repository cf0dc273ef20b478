// A chip between a board and a lid, in millimetres. To mesh it: gmsh -3 chip.geo
SetFactory("OpenCASCADE");
half[] = {12, 7, 3, 3, 6};
z[] = {0, 1.6, 2.6, 3.3, 3.7, 5};
For i In {0:4}
  Box(i + 1) = {-half[i], -half[i], z[i], 2 * half[i], 2 * half[i], z[i + 1] - z[i]};
EndFor
BooleanFragments{ Volume{:}; Delete; }{}

Physical Volume("board", 1) = {1};
Physical Volume("substrate", 2) = {2};
Physical Volume("chip", 3) = {3};
Physical Volume("paste", 4) = {4};
Physical Volume("lid", 5) = {5};
e = 1e-3;
Physical Surface("under", 1) = Surface In BoundingBox{-13, -13, -e, 13, 13, e};
Physical Surface("over", 2) = Surface In BoundingBox{-13, -13, 5 - e, 13, 13, 5 + e};

Mesh.MeshSizeMax = 3;
MeshSize{ PointsOf{ Volume{3, 4}; } } = 0.7;
