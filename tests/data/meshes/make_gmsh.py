"""Writes the files gmsh_* into the current folder with Gmsh 4.15, which the tests themselves do not need."""

import gmsh


def disc():
    """A unit disc with a core of radius 1/2."""
    shapes = gmsh.model.occ
    shapes.fragment([(2, shapes.addDisk(0, 0, 0, 1, 1))], [(2, shapes.addDisk(0, 0, 0, 0.5, 0.5))])
    return 2


def slab():
    """Wedges in two boxes, of volumes 1 and 2."""
    shapes = gmsh.model.occ
    shapes.fragment([(2, shapes.addRectangle(0, 0, 0, 1, 1))], [(2, shapes.addRectangle(1, 0, 0, 2, 1))])
    shapes.extrude([(2, 1), (2, 2)], 0, 0, 1, [1], recombine=True)
    return 3


def write(name, shape, size, **options):
    gmsh.initialize()
    options = dict(MeshSizeMin=size, MeshSizeMax=size, MeshSizeFromPoints=0, ElementOrder=2) | options
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    dim = shape()
    gmsh.model.occ.synchronize()
    parts = gmsh.model.getEntities(dim)
    core, shell = (tag for _, tag in parts)
    for number, group, tags in ((7, "core", [core]), (8, "shell", [shell]), (9, "all", [core, shell])):
        gmsh.model.addPhysicalGroup(dim, tags, number, group)
    gmsh.model.addPhysicalGroup(dim - 1, [abs(tag) for _, tag in gmsh.model.getBoundary(parts)], 3, "wall")
    gmsh.model.mesh.generate(dim)
    gmsh.write(name)
    gmsh.finalize()


if __name__ == "__main__":
    write("gmsh_disc_22_text.msh", disc, 0.8, MshFileVersion=2.2, SaveParametric=1)
    write("gmsh_disc_22_binary.msh", disc, 0.8, MshFileVersion=2.2, SaveParametric=1, Binary=1)
    write("gmsh_disc_40_text.msh", disc, 0.8, MshFileVersion=4.0, SaveParametric=1)
    write("gmsh_disc_41_cubic.msh", disc, 0.8, ElementOrder=3, SaveParametric=1, Binary=1)
    write("gmsh_disc_41_quintic.msh", disc, 0.8, ElementOrder=5, SecondOrderIncomplete=1, Binary=1)
    write("gmsh_disc.inp", disc, 0.8, SaveGroupsOfNodes=1)
    write("gmsh_disc.bdf", disc, 0.8, SaveElementTagType=2)
    write("gmsh_disc.vtk", disc, 0.8, Binary=1)
    write("gmsh_slab.msh", slab, 2, SecondOrderIncomplete=1)
    write("gmsh_slab.inp", slab, 2)
    write("gmsh_slab.bdf", slab, 2, SecondOrderIncomplete=1, BdfFieldFormat=2, SaveElementTagType=2)
