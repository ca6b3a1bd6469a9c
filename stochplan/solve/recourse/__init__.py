"""Second-stage LPs, passes over scenarios, and the costs and cuts that they give."""
