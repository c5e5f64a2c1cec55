"""The flow and the parameters of a river basin, by the dual filter."""
