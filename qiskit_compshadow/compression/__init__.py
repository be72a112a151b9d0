"""Pure combinatorics: parity forests, the compression circuits U_j and twirl designs."""
