"""Readers of the files that users bring: `meshes` for `Mesh.read`, and `tables` for `Sampled.read`.

Nothing else in the library depends on this package. Those two methods import it when they are called.

We have our own readers for Gmsh, VTK, XDMF, Abaqus and Nastran files because meshio misreads these formats.
A valid file can come back with other regions or other coordinates and no error, and the solver would then
solve a different problem. For example, meshio does not place the instances of an Abaqus assembly, and does
not apply the local coordinate systems of Nastran. It also drops overlapping groups from Gmsh's array of
physical groups, and on a damaged file it may loop for ever or end the process. All other formats are still
left to meshio, in a child process and with a warning. docs/mesh_files.md lists what each reader accepts.
"""
