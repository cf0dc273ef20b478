"""One method on one space, and what its solves give: values, errors, gradients and files."""
