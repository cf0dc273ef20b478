// Case 3 of EN ISO 10211: the corner of a building, with a floor that runs out into a balcony. In metres, with z up.
// To mesh it: gmsh -3 thermal_bridge.geo
SetFactory("OpenCASCADE");
depths() = {0, 0.1, 0.15, 0.3};
For i In {0:2}
  Box(1 + i) = {depths(i), 0, 0, depths(i + 1) - depths(i), 1.3, 2.15};
  Box(4 + i) = {0, depths(i), 0, 1.3, depths(i + 1) - depths(i), 2.15};
EndFor
Box(7) = {0.15, -0.6, 1.0, 1.15, 1.9, 0.15};
Box(8) = {0.3, 0.3, 1.15, 1.0, 1.0, 0.05};
BooleanFragments{ Volume{:}; Delete; }{}

e = 1e-4;
slab() = Volume In BoundingBox{0.15 - e, -0.6 - e, 1.0 - e, 1.3 + e, 1.3 + e, 1.15 + e};
finish() = Volume In BoundingBox{0.3 - e, 0.3 - e, 1.15 - e, 1.3 + e, 1.3 + e, 1.2 + e};
inner() = Volume In BoundingBox{0.15 - e, 0.15 - e, -e, 1.3 + e, 1.3 + e, 2.15 + e};
insulation() = Volume In BoundingBox{0.1 - e, 0.1 - e, -e, 1.3 + e, 1.3 + e, 2.15 + e};
outer() = Volume{:};
outer() -= {insulation(), slab()};
insulation() -= {inner(), slab()};
inner() -= {slab(), finish()};
Physical Volume("inner leaf", 1) = {inner()};
Physical Volume("insulation", 2) = {insulation()};
Physical Volume("outer leaf", 3) = {outer()};
Physical Volume("slab", 4) = {slab()};
Physical Volume("floor finish", 5) = {finish()};

faces() = Abs(CombinedBoundary{ Volume{:}; });
buried() = Surface{:};
buried() -= {faces()};
lower() = Surface In BoundingBox{0.3 - e, 0.3 - e, -e, 1.3 + e, 1.3 + e, 1.0 + e};
upper() = Surface In BoundingBox{0.3 - e, 0.3 - e, 1.2 - e, 1.3 + e, 1.3 + e, 2.15 + e};
outside() = Surface In BoundingBox{-e, -e, -e, e, 1.3 + e, 2.15 + e};
outside() += Surface In BoundingBox{-e, -0.6 - e, -e, 1.3 + e, e, 2.15 + e};
cut() = Surface In BoundingBox{1.3 - e, -0.6 - e, -e, 1.3 + e, e, 2.15 + e};
outside() -= {cut(), buried()};
Physical Surface("lower room", 1) = {lower()};
Physical Surface("upper room", 2) = {upper()};
Physical Surface("outside", 3) = {outside()};

// The cells are smallest where the slab cuts through the insulation.
Field[1] = Box;
Field[1].XMin = 0.1; Field[1].XMax = 1.3;
Field[1].YMin = 0.0; Field[1].YMax = 0.3;
Field[1].ZMin = 0.98; Field[1].ZMax = 1.17;
Field[1].VIn = 0.06; Field[1].VOut = 0.25; Field[1].Thickness = 0.35;
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
