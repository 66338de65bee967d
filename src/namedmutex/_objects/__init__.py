"""Named objects: locations, opening, private namespaces, listing, and how pickles describe one."""
