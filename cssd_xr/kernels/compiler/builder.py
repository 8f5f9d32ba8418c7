"""Writing less for LLVM to read. Most of the time to compile goes with the number of instructions.

A record holds hundreds of numbers, of which a kernel wants a few. So it stays where it is in
memory, and only the fields that are used are loaded.
"""

from typing import Any

from llvmlite import ir

ADDRESS = ir.IntType(8).as_pointer()

_PURE = {ir.LoadInstr, ir.ExtractValue, ir.InsertValue, ir.CastInstr, ir.GEPInstr, ir.SelectInstr}
_PURE |= {ir.ICMPInstr, ir.FCMPInstr, ir.Instruction}  # The last is arithmetic.

_measures: dict[str, tuple[int, int]] = {}
_layouts: dict[str, list[tuple[int, Any]]] = {}


def _fields_of(kind: Any, target: Any) -> list[tuple[int, Any]]:
    """The offset and type of each."""
    if (name := str(kind)) not in _layouts:
        end, _layouts[name] = 0, []
        for field in kind.elements:
            size, alignment = _measure(field, target)
            start = end + -end % alignment
            _layouts[name].append((start, field))
            end = start + size
    return _layouts[name]


def _measure(kind: Any, target: Any) -> tuple[int, int]:
    if (name := str(kind)) not in _measures:
        _measures[name] = kind.get_abi_size(target), kind.get_abi_alignment(target)
    return _measures[name]


class Builder(ir.IRBuilder):
    """Takes a field from where it was put, or from memory, and not from a copy of the record."""

    def __init__(self, block: Any, target: Any) -> None:
        super().__init__(block)
        self._target = target

    def stored_at(self, base: Any, kind: Any, offset: int = 0) -> Any:
        """The value at an address whose contents stay as they are while that value is in use."""
        address = self.gep(base, [ir.IntType(32)(offset)], inbounds=True) if offset else base
        value = self.load(self.bitcast(address, kind.as_pointer()))
        if isinstance(kind, ir.Aggregate):
            value.address, value.place, value.fields = address, (base, offset), {}
        return value

    def extract_value(self, whole: Any, index: Any, name: str = "") -> Any:
        if not isinstance(index, int):
            for each in index:
                whole = self.extract_value(whole, each)
            return whole
        while isinstance(whole, ir.InsertValue) and len(whole.indices) == 1:
            if whole.indices[0] == index:
                return whole.value
            whole = whole.aggregate
        if isinstance(whole, ir.Constant) and isinstance(whole.constant, list | tuple):
            return whole.constant[index]
        if not hasattr(whole, "place"):
            return super().extract_value(whole, index)
        if (key := (id(self.block), index)) not in whole.fields:
            (base, start), (offset, kind) = whole.place, _fields_of(whole.type, self._target)[index]
            whole.fields[key] = self.stored_at(base, kind, start + offset)
        return whole.fields[key]

    def record(self, kind: Any, fields: Any) -> Any:
        """A value of this type. Fields that are None stay undefined."""
        whole = kind(ir.Undefined)
        for index, field in enumerate(fields):
            whole = whole if field is None else self.insert_value(whole, field, index)
        return whole


def drop_unused(function: Any) -> None:
    """Remove the instructions that have no effect, and whose results nothing needs."""
    due = [each for block in function.blocks for each in block.instructions]
    due = [each for each in due if type(each) not in _PURE]
    needed = set(map(id, due))
    while due:
        each = due.pop()
        is_phi = isinstance(each, ir.PhiInstr)
        for operand in [value for value, _ in each.incomings] if is_phi else each.operands:
            if type(operand) in _PURE and id(operand) not in needed:
                needed.add(id(operand))
                due.append(operand)
    for block in function.blocks:
        block.instructions[:] = [each for each in block.instructions if id(each) in needed]
