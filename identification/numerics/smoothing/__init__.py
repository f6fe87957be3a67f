"""Step 1's solver. `problem` states the cost, `gauss_newton` lowers it, `evidence` weighs it, `solver` orders them."""
