"""From traces of the basis to the blocks of the slab matrix, the coupling between slabs, and loads."""
