"""The registry of operations. Each is a `Request`, in a module or a folder of its own."""

from crfdask.solver.operations.deblur import Deblur
from crfdask.solver.operations.denoise import Denoise
from crfdask.solver.operations.inpaint import Inpaint
from crfdask.solver.request import Request

OPERATIONS: dict[str, type[Request]] = {op.operation: op for op in (Denoise, Inpaint, Deblur)}
