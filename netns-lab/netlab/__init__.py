"""The lab: cars, couplings and radios, stood in for by network namespaces."""
