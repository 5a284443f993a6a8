"""One description of a kernel, and what derives from it: its spectrum and its exact values."""
