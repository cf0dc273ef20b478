"""One enriched system on one space: its trial function, forms, quadrature, and linear or Newton solve."""
