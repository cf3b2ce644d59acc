"""The Beam transforms: `Allocate`, and its steps that decode, sequence, estimate and decide."""
