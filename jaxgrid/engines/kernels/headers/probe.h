// The smallest library that shows whether kernels work on this CPU, and how wide its vectors are.

// Nothing is known of it when this is compiled.
static volatile unsigned zero;

EXPORTED int known_word() {
    Word word = zero;
    Word found = derive({word, word}, word, word).first;
    // An older Clang lacks these two.
    Whole nothing = count_of_bits(word) + to_whole(sqrt_of(to_real(bits_of(word))));
    return (bits_of(found) + nothing)[LANES - 1];
}

EXPORTED int has_wide_vectors() {
#ifdef __AVX512F__
    return 1;
#else
    return 0;
#endif
}
