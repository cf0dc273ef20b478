// The channel and cylinder of DFG 2D-1, with curved cells. To mesh it: gmsh -2 channel.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2.2, 0.41};
Disk(2) = {0.2, 0.2, 0, 0.05};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

e = 1e-3;
cylinder() = Curve In BoundingBox{0.1, 0.1, -e, 0.3, 0.3, e};
Physical Surface("fluid", 1) = {3};
Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -e, -e, e, 0.41 + e, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{2.2 - e, -e, -e, 2.2 + e, 0.41 + e, e};
Physical Curve("walls", 3) = {Curve In BoundingBox{-e, -e, -e, 2.2 + e, e, e}, Curve In BoundingBox{-e, 0.41 - e, -e, 2.2 + e, 0.41 + e, e}};
Physical Curve("cylinder", 4) = {cylinder()};

Field[1] = MathEval;
Field[1].F = "Min(0.11, 0.015 + 0.22 * (Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.ElementOrder = 4;
