"""Runs a function block from blark's tree, more strictly than a PLC would.

It refuses an index out of bounds, an integer that overflows, mixed types, a name declared twice, a
write to an input, constant or loop counter, a loop that does not end, and a FOR with equal bounds,
which some compilers skip. As in the standard, both sides of AND and OR are always evaluated. It
counts the statements of each scan.
"""

import gc
import math
from copy import copy
from itertools import product
from types import FunctionType

import blark
from lark import Tree

ZEROS = {"BOOL": False, "DINT": 0, "LREAL": 0.0}
LOGIC = {"AND": "&", "OR": "|", "XOR": "^"}
COMPARISONS = {"=": "==", "<>": "!=", "<": "<", ">": ">", "<=": "<=", ">=": ">="}


def dint(value):
    if not -(2**31) <= value < 2**31:
        raise OverflowError(value)
    return value


BUILT_IN = {
    "dint": dint,
    "quotient": lambda a, b: math.trunc(a / b),
    "remainder": lambda a, b: a - b * math.trunc(a / b),
    "SEL": lambda which, a, b: b if which else a,
    "LIMIT": lambda low, value, high: min(max(value, low), high),
    "MIN": min,
    "MAX": max,
    "ABS": abs,
    "DINT_TO_LREAL": float,
}


def parsed(text):
    """The declarations and the statements of the one function block in `text`."""
    gc.disable()  # parsing is slow, and collections and layout make it slower
    try:
        result = blark.parse_source_code(" ".join(text.split()))
    finally:
        gc.enable()
    assert result.exception is None, result.exception
    (block,) = result.tree.children
    *declarations, body = branches(block)
    return declarations, body.children


def branches(tree):
    return [child for child in tree.children if isinstance(child, Tree)]


def word(tree):
    return "".join(tree.scan_values(lambda token: token is not None)).upper()


class Block:
    """Variables are its items, by names in any case. An array is a dictionary by index."""

    def __init__(self, declarations, statements):
        self._types, self._fixed, self._values = {}, set(), dict(BUILT_IN)
        self.retained, self.most_work = [], 0
        for section in declarations:
            self._declare(section)
        names = ", ".join(f"v_{name}" for name in self._types)
        head = ["def scan():", f" global {names}", " work = 0"]
        exec("\n".join([*head, *self._statements(statements, " "), " return work"]), self._values)

    def copy(self):
        twin = copy(self)
        twin._values = {name: copy(value) for name, value in self._values.items()}
        twin._values["scan"] = FunctionType(self._values["scan"].__code__, twin._values)
        return twin

    def __getitem__(self, name):
        return self._values[f"v_{name.upper()}"]

    def __setitem__(self, name, value):
        if isinstance(value, list):
            value = dict(zip(self[name], value, strict=True))
        assert type(value) is type(self[name]), name
        self._values[f"v_{name.upper()}"] = value

    def listed(self, name):
        return list(self[name].values())

    def scan(self, **inputs):
        for name, value in inputs.items():
            self[name] = value
        self.most_work = max(self.most_work, self._values["scan"]())

    def _declare(self, section):
        marks = [word(tree) for tree in section.find_data("variable_attributes")]
        for names in section.find_pred(lambda tree: tree.data.endswith("_init_decl")):
            names, (*_, kind, initial) = (child.children for child in names.children)
            ranges = [map(self._constant, r.children) for r in kind.find_data("subrange")]
            ranges = [range(low, high + 1) for low, high in ranges]
            kind = word(kind.children[-1]) if ranges else word(kind)
            for name in map(word, names):
                assert name not in self._types, f"{name} is declared twice"
                value = self._constant(initial) if initial else ZEROS[kind]
                assert type(value) is type(ZEROS[kind]), name
                indexes = product(*ranges) if len(ranges) != 1 else ranges[0]
                self._values[f"v_{name}"] = dict.fromkeys(indexes, value) if ranges else value
                self._types[name] = kind, len(ranges)
                if "CONSTANT" in marks or section.data == "input_declarations":
                    self._fixed.add(name)
                self.retained += [name] * ("RETAIN" in marks)

    def _constant(self, tree):
        return eval(self._expression(tree)[0], self._values)

    def _statements(self, statements, indent):
        yield f"{indent}work += {len(statements)}"
        for statement in statements:
            yield from getattr(self, f"_{statement.data}")(statement, indent)

    def _assignment_statement(self, statement, indent):
        variable, value = branches(statement)
        name = word(variable.children[0] if variable.data != "variable_name" else variable)
        assert name not in self._fixed, f"{name} may not be written"
        target, kind = self._expression(variable)
        if self._types[name][1]:
            yield f"{indent}{target}"  # a KeyError if it is out of bounds
        yield f"{indent}{target} = {self._typed(value, kind)}"

    def _if_statement(self, statement, indent):
        condition, body, *clauses = branches(statement)
        yield f"{indent}if {self._typed(condition, 'BOOL')}:"
        yield from self._statements(body.children, indent + " ")
        for *condition, body in map(branches, clauses):
            yield indent + (f"elif {self._typed(*condition, 'BOOL')}:" if condition else "else:")
            yield from self._statements(body.children, indent + " ")

    def _for_statement(self, statement, indent):
        counter, first, last, by, body = statement.children
        name, by = word(counter), self._constant(by) if by else 1
        assert name not in self._fixed, f"{name} may not be written"
        counter, first, last = (self._typed(tree, "DINT") for tree in (counter, first, last))
        yield f"{indent}assert {first} != {last}"
        yield f"{indent}for {counter} in range({first}, {last} + {1 if by > 0 else -1}, {by}):"
        self._fixed.add(name)
        yield from self._statements(body.children, indent + " ")
        self._fixed.remove(name)

    def _while_statement(self, statement, indent):
        condition, body = branches(statement)
        yield f"{indent}while {self._typed(condition, 'BOOL')}:"
        yield f"{indent} assert work < 10**6"
        yield from self._statements(body.children, indent + " ")

    def _exit_statement(self, _, indent):
        yield f"{indent}break"

    def _typed(self, tree, kind):
        code, found = self._expression(tree)
        assert found == kind, f"{word(tree)} is {found}, not {kind}"
        return code

    def _expression(self, tree):
        """As Python, and its type."""
        if tree.data in ("constant", "variable_name") and word(tree) in ("TRUE", "FALSE"):
            return word(tree).title(), "BOOL"
        if tree.data == "constant":
            text = word(tree)
            return (text, "LREAL") if "." in text else (str(dint(int(text))), "DINT")
        if tree.data in ("variable_name", "multi_element_variable"):
            name, *subscripts = branches(tree) or [tree]
            indexes = [self._typed(i, "DINT") for s in subscripts for i in branches(s)]
            kind, dimensions = self._types[word(name)]
            assert len(indexes) == dimensions, word(tree)
            return f"v_{word(name)}" + (f"[{', '.join(indexes)}]" if indexes else ""), kind
        if tree.data == "function_call":
            return self._call(*branches(tree))
        if tree.data == "unary_expression" and (sign := tree.children[0]):
            code, kind = self._expression(tree.children[1])
            assert (sign.upper() == "NOT") == (kind == "BOOL"), word(tree)
            return f"({sign.lower()} {code})", kind
        first, *rest = (child for child in tree.children if child is not None)
        code, kind = self._expression(first)
        for operator, operand in zip(rest[::2], rest[1::2], strict=True):
            code, kind = _operation(code, operator.upper(), self._typed(operand, kind), kind)
        return code, kind

    def _call(self, function, *arguments):
        name, kind = word(function), self._expression(arguments[-1])[1]
        assert name in BUILT_IN, name
        first = {"SEL": "BOOL", "DINT_TO_LREAL": "DINT"}.get(name, kind)
        codes = [self._typed(tree, kind if i else first) for i, tree in enumerate(arguments)]
        return f"{name}({', '.join(codes)})", "LREAL" if name == "DINT_TO_LREAL" else kind


def _operation(left, operator, right, kind):
    if operator in COMPARISONS:
        return f"({left} {COMPARISONS[operator]} {right})", "BOOL"
    assert (operator in LOGIC) == (kind == "BOOL"), f"{kind} {operator} {kind}"
    if kind != "DINT":
        return f"({left} {LOGIC.get(operator, operator)} {right})", kind
    if function := {"/": "quotient", "MOD": "remainder"}.get(operator):
        return f"{function}({left}, {right})", kind
    return f"dint({left} {operator} {right})", kind
