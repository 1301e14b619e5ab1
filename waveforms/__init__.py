"""`Traces`, and the one toolbox for them: edges, fractional shifts, cutting and redigitizing."""
