"""Newton's method with a sketched Hessian, conjugate gradients and a line search."""
