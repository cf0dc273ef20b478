"""The batched model: many designs of a small linear problem at once, with no kernel to compile."""
