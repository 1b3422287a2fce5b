"""From draws of costs and effects to a decision."""
