"""Where arrays live, how kernels are padded and compiled, factorisations, and the archive."""

from .archive import (
    MAX_BYTES,
    Arrays,
    FormatError,
    PathLike,
    kind_of,
    numbered,
    prefixed,
    read_archive,
    replacing,
    require_writable,
    sequence,
    under,
    write_archive,
    write_train,
)
from .checks import as_floats, require_concrete, require_finite, require_room
from .kernels import kernel
from .linalg import (
    apply_left,
    apply_middle,
    apply_right,
    first_order_only,
    gram_factor,
    leading_subspace,
    matmul,
    normalise,
    qr,
    ratio,
    spread,
    svd,
    times_power_of_two,
)
from .memory import memory_allowed, memory_in_use
from .padding import block_rows, bucket, in_blocks, pad_to, resize, stream
from .placement import Array, ArrayT, is_traced, namespace, opaque, to_host, unwrap, wrap

__all__ = [
    "MAX_BYTES", "Array", "ArrayT", "Arrays", "FormatError", "PathLike", "apply_left",
    "apply_middle", "apply_right", "as_floats", "block_rows", "bucket", "first_order_only",
    "gram_factor", "in_blocks", "is_traced", "kernel", "kind_of", "leading_subspace", "matmul",
    "memory_allowed", "memory_in_use", "namespace", "normalise", "numbered", "opaque", "pad_to",
    "prefixed", "qr", "ratio", "read_archive", "replacing", "require_concrete", "require_finite",
    "require_room", "require_writable", "resize", "sequence", "spread", "stream", "svd",
    "times_power_of_two", "to_host", "under", "unwrap", "wrap", "write_archive", "write_train",
]  # fmt: skip
