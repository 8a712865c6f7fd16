"""Operations on arrays, random arrays, factorisations and a small quadratic program."""
