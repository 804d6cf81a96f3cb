"""``sbss.modes``: reducing a field to its leading EOFs, and separating their series.

An EOF, or empirical orthogonal function, is a principal axis of the field's maps. A *mode*
is a time series and the pattern that goes with it. A *cell* is one entry along all the
dimensions but time and ``pool=``. The formulas are in docs/methods.md, "Modes".
"""
