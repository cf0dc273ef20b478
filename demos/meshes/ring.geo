// An iron ring between 16 wires, in metres, with curved cells. To mesh it: gmsh -2 ring.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 5};
Disk(2) = {0, 0, 0, 1.2};
Disk(3) = {0, 0, 0, 1};
For i In {0:7}
  Disk(10 + i) = {0.8 * Cos(i * Pi / 4), 0.8 * Sin(i * Pi / 4), 0, 0.1};
  Disk(20 + i) = {1.4 * Cos((i + 0.5) * Pi / 4), 1.4 * Sin((i + 0.5) * Pi / 4), 0, 0.1};
EndFor
BooleanFragments{ Surface{:}; Delete; }{}

e = 1e-3;
bore() = Surface In BoundingBox{-1 - e, -1 - e, -e, 1 + e, 1 + e, e};
iron() = Surface In BoundingBox{-1.2 - e, -1.2 - e, -e, 1.2 + e, 1.2 + e, e};
iron() -= bore();
air() = Surface{:};
air() -= {iron(), 10:17, 20:27};
Physical Surface("air", 1) = {air()};
Physical Surface("iron", 2) = {iron()};
Physical Surface("inner wires", 3) = {10:17};
Physical Surface("outer wires", 4) = {20:27};

Field[1] = MathEval;
Field[1].F = "0.16 + 0.4 * Max(0, Sqrt(x^2 + y^2) - 1.5)";
Background Field = 1;
Mesh.MeshSizeFromCurvature = 8;
Mesh.ElementOrder = 2;
