"""`index`: new variables from arithmetic on others. A formula is parsed, never run as Python."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..io.lazy import derived

_OPERATORS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"}
_OPERATORS |= {ast.Pow: "power"}
_SIGNS = {ast.USub: "negative", ast.UAdd: "positive"}
FUNCTIONS = {"abs": "abs", "sqrt": "sqrt", "exp": "exp", "log": "log", "log10": "log10"}
FUNCTIONS |= {"tanh": "tanh", "min": "minimum", "max": "maximum"}

Term = float | str | tuple[Any, ...]
"""A number, the name of a variable, or that of a NumPy function with its arguments."""


@dataclass(frozen=True)
class Formula:
    text: str
    term: Term

    @classmethod
    def of(cls, text: str) -> "Formula":
        text = " ".join(text.translate(str.maketrans("−×÷", "-*/")).replace("^", "**").split())
        try:
            formula = cls(text, _term(ast.parse(text, mode="eval").body, text))
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
            raise ValueError(
                f"index= cannot read {text!r}: {getattr(error, 'msg', error)}. It takes names, "
                f"numbers, + - * / ** and {', '.join(FUNCTIONS)}. Put an odd name in quotes."
            ) from None
        if not formula.names:
            raise ValueError(f"index= has {text!r}, which names no variable. Use one in it.")
        return formula

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(_names(self.term)))

    @np.errstate(all="ignore")
    def __call__(self, *arrays: Any) -> Any:
        floats = (each.astype(_floats(each.dtype), copy=False) for each in arrays)
        return _value(self.term, dict(zip(self.names, floats, strict=True)))


def _term(node: Any, text: str) -> Term:
    match node:
        case ast.Constant(value=str() as name):
            return name
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name():  # Python would respell some letters.
            return str(ast.get_source_segment(text, node))
        case ast.UnaryOp(op, operand) if type(op) in _SIGNS:
            return _SIGNS[type(op)], _term(operand, text)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], _term(left, text), _term(right, text)
        case ast.Call(ast.Name(name), arguments, []) if name in FUNCTIONS:
            if len(arguments) != (count := getattr(np, FUNCTIONS[name]).nin):
                raise ValueError(f"{name} takes {count} argument(s)")
            return FUNCTIONS[name], *(_term(each, text) for each in arguments)
    raise ValueError(f"{ast.get_source_segment(text, node)!r} is no arithmetic")


def _names(term: Term) -> Iterator[str]:
    if isinstance(term, str):
        yield term
    for part in term[1:] if isinstance(term, tuple) else ():
        yield from _names(part)


def _value(term: Term, arrays: Mapping[str, Any]) -> Any:
    """A division by zero is missing at once, so that no later step makes a number of it."""
    if not isinstance(term, tuple):
        return arrays[term] if isinstance(term, str) else term
    value = getattr(np, term[0])(*(_value(part, arrays) for part in term[1:]))
    return np.where(np.isfinite(value), value, np.nan)


def _floats(*types: Any) -> np.dtype[Any]:
    return np.result_type(np.float32, *types)


def read_formulas(index: Sequence[str]) -> dict[str, Formula]:
    """From texts such as ``"ndvi=(nir - red) / (nir + red)"``."""
    formulas = {}
    for entry in index:
        name, equals, text = (each.strip() for each in entry.partition("="))
        if not (name and equals) or name in formulas or "/" in name:
            raise ValueError(
                f"index= has {entry!r}. Give each formula a name of its own, as in "
                '"ndvi=(nir - red) / (nir + red)".'
            )
        formulas[name] = Formula.of(text)
    return formulas


def computed(formula: Formula, variables: Sequence[xr.Variable]) -> xr.Variable:
    """As lazy as they are. Of their attributes, it keeps those that place it."""
    if any(set(each.dims) != set(variables[0].dims) for each in variables):
        raise ValueError(f"The variables of {formula.text!r} differ in their dimensions.")
    index = derived(formula, _floats(*(each.dtype for each in variables)), *variables)
    placing = index.attrs.keys() & {"grid_mapping", "crs", "transform"}
    index.attrs = {key: index.attrs[key] for key in placing} | {"long_name": formula.text}
    return index
