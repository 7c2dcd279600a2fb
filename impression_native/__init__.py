"""Native code, which both streams and learners use: an assembler, the JIT and the noise."""
