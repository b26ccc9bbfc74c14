"""The work behind the methods of `DualArray` and `DualSVD`.

Those two classes lie under nearly all else, so they cannot import what their methods need. A
method imports this module when it is called. That is the only import which points upwards.
"""

from daskdual.engine.sources.sparse_views import keeping_sparse, require_room_to_form
from daskdual.fields.maps import to_dataset, to_field
from daskdual.fields.rotation import rotate
from daskdual.fields.transform import transform
from daskdual.jobs.updates import update
from daskdual.stores.matrices import save_dual
from daskdual.stores.results import save_svd

__all__ = [
    "keeping_sparse",
    "require_room_to_form",
    "rotate",
    "save_dual",
    "save_svd",
    "to_dataset",
    "to_field",
    "transform",
    "update",
]
