// The methods of Device, for the body of a class that implements it. See device.h.
void pack(const float*, int64_t, int64_t, Word*) override;
void pack(const double*, int64_t, int64_t, Word*) override;
void unpack(const Word*, int64_t, int64_t, float*) override;
void bind(const Word*, int64_t, const Word*, int64_t, int64_t, int64_t, Word*) override;
void permute(const Word*, int64_t, int64_t, int64_t, Word*) override;
void transpose(const Word*, int64_t, int64_t, Word*) override;
void bundle(const Word*, int64_t, int64_t, int64_t, Word*) override;
void hamming(const Word*, int64_t, const Word*, int64_t, int64_t, int32_t*) override;
void topk(const Word*, int64_t, const Word*, int64_t, int64_t, int64_t, int32_t*,
          int64_t*) override;
void linear(const Word*, const float*, Product, float*) override;
void linear(const Word*, const double*, Product, double*) override;
void accumulate(const Word*, const float*, Product, float*) override;
void accumulate(const Word*, const double*, Product, double*) override;
void encode_product(const double*, const Column*, int64_t, int64_t, int64_t, Word*) override;
void encode_record(const double*, const Column*, const Word*, const Word*, int64_t, int64_t,
                   int64_t, Word*) override;
void encode_ngram(const int64_t*, const Column*, int64_t, int64_t, int64_t, int64_t,
                  Word*) override;
void sign(const float*, int64_t, int64_t, float*) override;
void sign(const double*, int64_t, int64_t, double*) override;
void record_margin(const double*, const Column*, const Word*, const Word*, int64_t, int64_t,
                   int64_t, Word*) override;
void hashed_slopes(Probed, const float*, Shape, double*) override;
void hashed_slopes(Probed, const double*, Shape, double*) override;
void hadamard(const float*, const uint64_t*, Shape, float*) override;
void hadamard(const double*, const uint64_t*, Shape, double*) override;
void hadamard_adjoint(const float*, const uint64_t*, Shape, float*) override;
void hadamard_adjoint(const double*, const uint64_t*, Shape, double*) override;
void encode_hadamard(const double*, const uint64_t*, const double*, Shape, Word*, Word*) override;
void encode_projection(const double*, const float*, const float*, Shape, Word*, Word*) override;
void encode_projection(const double*, const double*, const double*, Shape, Word*, Word*) override;
void interval_profiles(const Geometry*, int64_t, bool, Profiles*) override;
void reciprocal_norms(const double*, const Geometry*, const Profiles*, int64_t, int64_t, double*,
                      double*) override;
void count_windows(const float*, int64_t, Windows, float*) override;
void resonate(const Word*, const Word*, const Word*, const Book*, Resonance, Word*,
              int64_t*) override;
