"""A as the iteration sees it: the requests for products, and the Golub-Kahan process."""
