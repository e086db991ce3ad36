"""What the pair loop evaluates, for a cutoff of one. Each variant is a class with a name.

Their methods are compiled into the loop. They return an energy and the force divided by r.
"""
