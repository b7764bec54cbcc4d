/* The files of dialect/ and skeletons/, which the build embeds. */
#ifndef TD_GPU_TEXTS_H
#define TD_GPU_TEXTS_H

extern const char td_text_opencl[], td_text_glsl[];
extern const char td_text_helpers[], td_text_glsl_math[];

extern const char td_text_map[], td_text_reduce[], td_text_scan[], td_text_rows[];
extern const char td_text_gather[], td_text_scatter[], td_text_merge[];
extern const char td_text_pack[], td_text_product[], td_text_window[];
extern const char td_text_bytecode[], td_text_peak[];

#endif
