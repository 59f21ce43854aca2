"""The stages of a step, each written once for both back ends. Start at `step`."""
