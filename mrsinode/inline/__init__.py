"""The inline node: chains served over MRD streaming."""
