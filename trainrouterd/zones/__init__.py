"""Networks that share the train and its radios, and are kept from each other."""
