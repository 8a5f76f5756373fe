"""The solution step by step, by convolution quadrature."""
