"""The flow file and the exports."""
