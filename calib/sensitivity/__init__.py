"""How results move when inputs do: one at a time, two at a time, and all together."""
