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
