"""Mesh files, and the meshes of other libraries, as blocks of cells."""

from .reading import read
from .skfem_meshes import skfem_contents

__all__ = ["read", "skfem_contents"]
