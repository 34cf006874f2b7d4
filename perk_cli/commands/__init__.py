"""One click command a file: parse, call a workflow, print. Numerical libraries load only inside a call."""
