//! Matrix products, as an operation of candle's autograd.
//!
//! candle's own asks the system for its cores at every call, which takes longer than a query's
//! products do, and works out gradients for constants, which are most of ours.

#![allow(unsafe_code)]

use candle_core::{CpuStorage, CustomOp2, Layout, Result, Shape, Tensor, bail};

pub(super) trait Times {
    /// The product of two matrices, or of each pair of two equal batches, on this thread.
    fn times(&self, other: &Tensor) -> Result<Tensor>;
}

impl Times for Tensor {
    fn times(&self, other: &Tensor) -> Result<Tensor> {
        self.apply_op2(other, Product)
    }
}

struct Product;

/// A batch of matrices within some elements.
struct Matrices<'a> {
    elements: &'a [f32],
    /// For the batch, the rows and the columns.
    sizes: [usize; 3],
    strides: [usize; 3],
}

impl<'a> Matrices<'a> {
    fn new(storage: &'a CpuStorage, layout: &Layout) -> Result<Self> {
        let (sizes, strides) = match (layout.dims(), layout.stride()) {
            (&[rows, columns], &[down, across]) => ([1, rows, columns], [0, down, across]),
            (&[count, rows, columns], &[next, down, across]) => {
                ([count, rows, columns], [next, down, across])
            }
            _ => bail!("{layout:?} is no batch of matrices"),
        };
        let last: usize = (0..3).map(|at| sizes[at].saturating_sub(1) * strides[at]).sum();
        Ok(Self {
            elements: &storage.as_slice()?[layout.start_offset()..][..=last],
            sizes,
            strides,
        })
    }
}

impl CustomOp2 for Product {
    fn name(&self) -> &'static str {
        "product"
    }

    fn cpu_fwd(
        &self,
        left: &CpuStorage,
        left_layout: &Layout,
        right: &CpuStorage,
        right_layout: &Layout,
    ) -> Result<(CpuStorage, Shape)> {
        let (a, b) = (Matrices::new(left, left_layout)?, Matrices::new(right, right_layout)?);
        let ([count, rows, inner], [.., columns]) = (a.sizes, b.sizes);
        if b.sizes != [count, inner, columns] || count * rows * inner * columns == 0 {
            bail!("cannot multiply {:?} by {:?}", a.sizes, b.sizes);
        }
        let mut products = vec![0f32; count * rows * columns];
        for (at, product) in products.chunks_mut(rows * columns).enumerate() {
            let [(x, x_across, x_down), (y, y_across, y_down)] = [&a, &b].map(|it| {
                let [next, down, across] = it.strides;
                (it.elements[at * next..].as_ptr(), across as isize, down as isize)
            });
            // SAFETY: `Matrices::new` checked that the last element of each batch is in its slice,
            // the sizes agree, and `product` has room for `rows` rows of `columns`.
            #[rustfmt::skip]
            unsafe {
                gemm::gemm(
                    rows, columns, inner,
                    product.as_mut_ptr(), 1, columns as isize, false,
                    x, x_across, x_down,
                    y, y_across, y_down,
                    0.0, 1.0, false, false, false, gemm::Parallelism::None,
                );
            };
        }
        let shape = &[count, rows, columns][3 - left_layout.dims().len()..];
        Ok((CpuStorage::F32(products), shape.into()))
    }

    fn bwd(
        &self,
        left: &Tensor,
        right: &Tensor,
        _: &Tensor,
        gradient: &Tensor,
    ) -> Result<(Option<Tensor>, Option<Tensor>)> {
        let of_left = left.track_op().then(|| gradient.times(&right.t()?));
        let of_right = right.track_op().then(|| left.t()?.times(gradient));
        Ok((of_left.transpose()?, of_right.transpose()?))
    }
}
