"""Random graphs of mixed dtypes and shapes, some of them with shapes that depend on values."""

import numpy as np
import pytensor.tensor as pt

DTYPES = ["bool", "int8", "uint8", "int32", "int64", "uint64", "float32", "float64"]


def whole(x):
    """Convert to an integer, for values at which that is defined."""
    return pt.switch(abs(x) < 1e18, x, 0).astype("int64") if "float" in x.dtype else x


def cast(x, dtype):
    return (whole(x) if "int" in dtype else x).astype(dtype)


def index(x, length=3):
    return whole(x.ravel().sum()).astype("int64") % length


def counted(x):
    """PyTensor's own backends disagree on running sums of truth values."""
    return x.astype("int64") if x.dtype == "bool" else x


def real(x):
    return x.astype("float64")


UNARY = [
    *(pt.neg, pt.abs, pt.sign, pt.sqr, pt.invert, pt.isnan, pt.isinf, pt.floor, pt.ceil, pt.round),
    *(lambda x, f=f: f(real(x)) for f in (pt.exp, pt.log, pt.sqrt, pt.tanh, pt.sigmoid, pt.log1p)),
    *(lambda x, f=f: f(real(x)) for f in (pt.softplus, pt.gammaln, pt.erf, pt.reciprocal)),
    *(lambda x, dtype=dtype: cast(x, dtype) for dtype in DTYPES),
    *(lambda x: x > 0, lambda x: x * 100, lambda x: x * 0.5, lambda x: whole(x) * (2**53 + 1)),
    *(pt.sum, pt.prod, pt.max, pt.min, pt.all, pt.any, pt.mean, pt.argmax, pt.transpose),
    *(lambda x: x.sum(-1), lambda x: x.max(0), lambda x: pt.cumsum(counted(x), 0), pt.sort),
    *(
        lambda x: x[0],
        lambda x: x[::-1],
        lambda x: x[[2, 0, 0]],
        lambda x: x[..., None] * [1, 0, 2],
    ),
    *(lambda x: x[x > 0].sum(), lambda x: x[x < 0].shape[0], pt.diag, pt.logsumexp),
]
BINARY = [
    *(pt.add, pt.add, pt.sub, pt.mul, pt.mul, pt.true_div, pt.maximum, pt.minimum),
    *(pt.lt, pt.ge, pt.eq, pt.neq, pt.and_, pt.or_, pt.xor),
    *(lambda a, b, f=f: f(a, pt.switch(pt.eq(b, 0), 3, b)) for f in (pt.mod, pt.int_div)),
    *(lambda a, b: real(a) ** b, lambda a, b: pt.dot(counted(a), counted(b))),
    *(lambda a, b: a[index(b)], lambda a, b: a[: index(b)].sum(0), lambda a, b: a[b > 0].sum()),
    *(lambda a, b: a[1].set(cast(b, a.dtype)), lambda a, b: real(a)[[0, 0, 2]].inc(b)),
    lambda a, b: a[index(b)].set(a[0]),
    lambda a, b: pt.concatenate([a.ravel()[:1], b.ravel()[:1], a.ravel()[-1:]]),
]
TERNARY = [pt.switch, pt.clip, lambda a, b, c: pt.stack([a, b, c])]
CONSTANTS = [np.int8(3), np.uint8(200), np.int64(-2), np.float32(0.1), 1.7, np.array(True)]
CONSTANTS += [np.array([1, 0, -1], "int8"), np.array([0.5, 2.0, -1.25])]


def random_graph(rng, vector, scalar):
    """Return a double scalar. Every axis of the arrays inside has the length 3."""
    pool = [vector, scalar, vector[:, None] * vector[::-1], vector > 0, whole(3 * vector)]
    first, size = len(pool), len(pool) + rng.integers(3, 9)
    while len(pool) < size:
        count = rng.choice([1, 2, 3], p=[0.5, 0.42, 0.08])
        choices = (UNARY, BINARY, TERNARY)[count - 1]
        arguments = [pool[-1 if rng.random() < 0.6 else rng.integers(len(pool))]]
        for _ in range(count - 1):
            constant = pt.as_tensor(CONSTANTS[rng.integers(len(CONSTANTS))])
            arguments.append(constant if rng.random() < 0.3 else pool[rng.integers(len(pool))])
        try:
            result = choices[rng.integers(len(choices))](
                *(arguments[i] for i in rng.permutation(count))
            )
        except (TypeError, ValueError, IndexError, NotImplementedError, OverflowError):
            continue
        if result.ndim <= 2 and result.dtype != "float16":
            pool.append(result)
    return [real(each).sum() for each in (pool[-1], pool[rng.integers(first, size)])]
