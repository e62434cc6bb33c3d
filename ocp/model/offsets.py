"""Parting a cost from its terms that no policy can change, so that they hide no error."""

import casadi as ca

# Sums are walked to this depth of products within sums; deeper constants stay in the cost.
_DEEPEST = 30


def split_offset(cost: ca.SX, variables: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return the part that depends on the variables, and the rest."""
    return _split(cost, {symbol.element_hash() for symbol in variables.elements()}, 0)


def _split(cost: ca.SX, known: set[int], depth: int) -> tuple[ca.SX, ca.SX]:
    moving = []
    fixed = ca.SX(0)
    pending = [(1, cost)]

    def moves(node: ca.SX) -> bool:
        symbols = [node] if node.is_symbolic() else [] if node.is_constant() else ca.symvar(node)
        return any(symbol.element_hash() in known for symbol in symbols)

    while pending:
        sign, node = pending.pop()
        parts = [node.dep(k) for k in range(node.n_dep())]
        if node.op() in (ca.OP_ADD, ca.OP_SUB):
            pending += [(sign if node.op() == ca.OP_ADD else -sign, parts[1]), (sign, parts[0])]
        elif node.op() in (ca.OP_NEG, ca.OP_TWICE):
            pending.append((sign * (-1 if node.op() == ca.OP_NEG else 2), parts[0]))
        elif not moves(node):
            fixed += sign * node
        elif depth < _DEEPEST and (scaled := _scaled(node, parts, list(map(moves, parts)))):
            factor, inner = scaled
            inner, offset = _split(inner, known, depth + 1)
            moving.append((sign, node if offset.is_zero() else factor * inner))
            fixed = fixed if offset.is_zero() else fixed + sign * factor * offset
        else:
            moving.append((sign, node))
    if fixed.is_zero():
        return cost, fixed
    return sum((sign * term for sign, term in moving), ca.SX(0)), fixed


def _scaled(node: ca.SX, parts: list[ca.SX], moves: list[bool]) -> tuple[ca.SX, ca.SX] | None:
    """A fixed factor and what it multiplies, if the node is such a product."""
    if node.op() == ca.OP_MUL and not all(moves):
        return parts[moves.index(False)], parts[moves.index(True)]
    if node.op() == ca.OP_DIV and not moves[-1]:
        return 1 / parts[-1], parts[0]
    return None
