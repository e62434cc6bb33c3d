"""Logistic switches that do not overflow, however steep.

In a/(1 + exp(x)) the value is 0 for a large x, but its derivatives are infinity over infinity.
So x is capped where that changes nothing that a double can hold beside 1.
"""

import casadi as ca

# An odd number that no model writes, by which the cap is told from a min of the user's.
CAP = 200.0009765625


def is_cap(node: ca.SX) -> bool:
    parts = (node.dep(k) for k in range(node.n_dep()))
    return node.op() == ca.OP_FMIN and any(p.is_constant() and float(p) == CAP for p in parts)


def divide(top: ca.SX, bottom: ca.SX) -> ca.SX:
    sides = [bottom.dep(0), bottom.dep(1)] if bottom.op() == ca.OP_ADD else []
    growing = [side for side in sides if _holds_exponential(side)]
    if len(growing) != 1:
        return ca.SX.binary(ca.OP_DIV, top, bottom)
    factor, powers = _exponentials(growing[0])
    scale, above = _exponentials(top)
    same = len(above) == 1 and ca.is_equal(above[0], powers[0], 20)
    # Over another growing exponential, the quotient need not vanish.
    if len(powers) != 1 or (_holds_exponential(top, anywhere=True) and not same):
        return top / bottom
    capped = ca.exp(ca.fmin(powers[0], CAP))
    rest = sides[sides[0] is growing[0]]
    return (scale * capped if same else top) / (rest + factor * capped)


def _holds_exponential(node: ca.SX, anywhere: bool = False) -> bool:
    """Whether an exponential is a factor, or stands `anywhere` in a sum of products."""
    operations = (ca.OP_MUL, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG) if anywhere else (ca.OP_MUL,)
    pending = [node]
    seen = set()
    while pending:
        part = pending.pop()
        if part.op() == ca.OP_EXP:
            return True
        if part.op() in operations and part.element_hash() not in seen:
            seen.add(part.element_hash())
            pending += [part.dep(k) for k in range(part.n_dep())]
    return False


def _exponentials(node: ca.SX) -> tuple[ca.SX, list[ca.SX]]:
    """A product as its other factors and the exponents of its exponentials."""
    factor = ca.SX(1)
    powers = []
    pending = [node]
    while pending:
        part = pending.pop()
        if part.op() == ca.OP_MUL:
            pending += [part.dep(0), part.dep(1)]
        elif part.op() == ca.OP_EXP:
            powers.append(part.dep(0))
        else:
            factor *= part
    return factor, powers
