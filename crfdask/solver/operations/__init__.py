"""The registry of operations. Each is a `Request`, in a module or a folder of its own."""

from crfdask.solver.operations.deblur import Deblur
from crfdask.solver.operations.denoise import Denoise
from crfdask.solver.operations.dust import Dust
from crfdask.solver.operations.inpaint import Inpaint
from crfdask.solver.operations.restore import Restore
from crfdask.solver.operations.screen import Screen
from crfdask.solver.operations.spots import Spots
from crfdask.solver.operations.stripes import Stripes
from crfdask.solver.steps.request import Request

OPERATIONS: dict[str, type[Request]] = {
    op.operation: op for op in (Restore, Denoise, Inpaint, Deblur, Screen, Stripes, Spots, Dust)
}
