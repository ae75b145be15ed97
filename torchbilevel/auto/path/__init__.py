"""The penalty path: stages outer + weight·inner with a growing weight. It finds points and faces, and judges none."""
