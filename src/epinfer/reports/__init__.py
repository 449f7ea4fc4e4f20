"""The result of a fit as its reader meets it: in print, in plots and on one page."""
