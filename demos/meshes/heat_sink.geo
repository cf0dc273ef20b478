// Half of a finned aluminium heat sink on a copper spreader, in metres. To mesh it: gmsh -2 heat_sink.geo
SetFactory("OpenCASCADE");
mm = 1e-3;
Rectangle(1) = {0, 0, 0, 6 * mm, 3 * mm};
Rectangle(2) = {6 * mm, 0, 0, 8 * mm, 3 * mm};
Rectangle(3) = {0, 3 * mm, 0, 24 * mm, 3 * mm};
For i In {0:2}
  Rectangle(4 + i) = {(4 + 9 * i) * mm, 6 * mm, 0, 2 * mm, 18 * mm};
EndFor
BooleanFragments{ Surface{:}; Delete; }{}

Physical Surface("copper", 1) = {1, 2};
Physical Surface("aluminium", 2) = {3:6};
e = 1e-3 * mm;
outside() = Abs(CombinedBoundary{ Surface{:}; });
chip() = Curve In BoundingBox{-e, -e, -e, 6 * mm + e, e, e};
below() = Curve In BoundingBox{-e, -e, -e, 24 * mm + e, 3 * mm + e, e};
mirror() = Curve In BoundingBox{-e, -e, -e, e, 24 * mm, e};
outside() -= {below(), mirror()};
Physical Curve("chip", 1) = {chip()};
Physical Curve("air", 2) = {outside()};
Mesh.MeshSizeMax = 1.5 * mm;
