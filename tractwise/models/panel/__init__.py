"""The spatio-temporal panel of Liesenfeld, Richard and Vogler (2015)."""
